"""What top pairs and W pairs share: two W bosons, each seen as an electron or a muon. It is no process."""
