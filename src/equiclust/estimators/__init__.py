"""scikit-learn estimators: validate, call the pipeline, store."""
