"""The paper's figures and table, and studies of our own."""
