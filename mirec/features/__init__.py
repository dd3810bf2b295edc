"""Turns raw features into arrays, with the same code in training and in serving.

Two kinds of entity are encoded: items and viewers. A viewer is the user behind a request together with the
situation: the user's id and features, the request's context and the hour of the day.
"""
