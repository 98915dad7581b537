"""Power grids from their case files. ANDES, which is under the GPL, is imported only on use."""
