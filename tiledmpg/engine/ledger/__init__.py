"""The durable account of finished work, and its audit."""
