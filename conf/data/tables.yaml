# docs/tables.md describes these.
name: tables
root: null # a folder with a table per site, or with train/ and test/ folders of them, or one table
target: null
event: null # with it the target is a time, and this column says whether it ended in the event
event_is: null # that column's values for an event, if not 1 or yes
site: null # the column that names the site, if a table holds several
group: null # a column, or a list of them; by default the sites are the groups
schema: null # a Table Schema file; by default the columns' types are told from their values
subject: null # the column whose rows stay together when rows are held out
features: null # by default every usable column
exclude: null
categorical: null
numeric: null
dates: null
date_format: null
unlike: null # columns in which the sites really differ
reference: null # set as data.reference.COLUMN=VALUE; by default each column's commonest category
task: null # classification, regression or count; by default told from the target
positive: null # classes to merge into one, against the rest
classes: null
columns: null # the names, for files without a header
missing: null
not_missing: null
encoding: null # of text files that are not Unicode; by default cp1252
decimal: null
sheet: null
test: null # the test tables, if they are not under root
test_size: 0.25
val_size: 0
# Per site. With 256 a step costs little more than with 64, and ends nearer the optimum. Privacy's noise wants many more.
batch_size: ${private:8192,256}
