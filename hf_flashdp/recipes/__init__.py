"""How does a recipe become a model, data and a trainer?"""
