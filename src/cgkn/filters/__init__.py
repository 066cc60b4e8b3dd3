"""Each filter takes a model and observations, and offers what `base.Filter` describes."""
