"""Where the network is updated, validated, logged and saved."""
