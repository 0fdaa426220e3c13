"""What the results of both estimators can report: effects, predictions and tests."""
