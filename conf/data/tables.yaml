# docs/tables.md describes these.
name: tables
root: null # a folder with a table per site, or with train/ and test/ folders of them, or one table
target: null
site: null # the column that names the site, if a table holds several
group: null # a column, or a list of them; by default the sites are the groups
features: null # by default every usable column
exclude: null
categorical: null
task: null # classification or regression; by default told from the target
positive: null # classes to merge into one, against the rest
columns: null # the names, for files without a header
missing: null
decimal: null
sheet: null
test: null # the test tables, if they are not under root
test_size: 0.25
val_size: 0
batch_size: 64 # per site
