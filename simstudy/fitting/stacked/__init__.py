"""``se: stacked``: each row's influence on a result, through all of an estimator's steps."""
