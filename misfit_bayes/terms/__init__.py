"""How each kind of outcome enters the joint model."""
