"""How do files become records?"""
