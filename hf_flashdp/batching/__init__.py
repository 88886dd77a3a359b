"""Which path do records take?"""
