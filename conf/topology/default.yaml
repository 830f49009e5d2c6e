# The ring for up to 8 agents, and the exponential graph for more. A resume takes its checkpoint's graph.
name: default
