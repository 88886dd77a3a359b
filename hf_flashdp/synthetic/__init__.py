"""How does a private table become one that can be shared?"""
