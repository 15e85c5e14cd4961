"""The caller's table: its columns, their labels, and the expressions that read them."""
