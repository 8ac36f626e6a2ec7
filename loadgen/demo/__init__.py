"""An example region played at speed through the real service, with its nodes and gateways."""
