name: file
path: ???
directed: null
ignore_weights: false
