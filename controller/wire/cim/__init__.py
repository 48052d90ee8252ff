"""IEC 62325 documents: activation orders, acknowledgements, responses and reserve bids."""
