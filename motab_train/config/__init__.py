"""Recipes and studies: their keys, their files and their overrides."""
