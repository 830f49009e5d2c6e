"""What a statistician asks of a model on tables: coefficients and scores, with intervals, from the sites' sums.

There are two models. The predictor is the trained one, which `study` refines and scores on held-out rows. The estimates
are an unpenalised fit of a linear model: `inference` picks the `usable_rows` and has the `estimates` fitted to them.
Both take Newton's steps in `likelihood`. All sums go through `totals` to the gate, and `record` describes the file that
holds the results.

Between sites, the gate follows the rule of ten: a value does not leave a site if it rests on 1 to 9 of its rows or
subjects. Arguments named `least` are that bound, which is 1 where the rule does not apply.
"""
