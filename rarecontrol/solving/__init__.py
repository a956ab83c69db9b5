"""Answers: estimators are chosen here, and their results judged."""
