"""Certificates, tokens, and the endpoints that they guard."""
