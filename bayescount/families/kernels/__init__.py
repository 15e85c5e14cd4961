"""The compiled helpers of the families: loops over rows, special functions and derivatives."""
