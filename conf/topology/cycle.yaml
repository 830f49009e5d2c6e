name: cycle
graphs: ??? # names or files, taken in turn
