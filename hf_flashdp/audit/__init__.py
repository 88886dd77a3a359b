"""Does an attack agree with ε?"""
