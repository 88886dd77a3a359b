"""What is a record's loss?"""
