"""Reading tables as agencies and spreadsheets save them."""
