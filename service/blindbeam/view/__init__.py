"""The live page: its files, and the numbers behind its pictures. It knows no store and no HTTP."""
