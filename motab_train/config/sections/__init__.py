"""The keys of a recipe, a file for each subject."""
