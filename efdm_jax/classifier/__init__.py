"""Telling two collections of sets apart: a classifier two-sample test (Lopez-Paz and Oquab, 2017)."""
