"""The working basis, as LU factors or in product form."""
