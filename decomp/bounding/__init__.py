"""Statistical limits and deterministic bound chains."""
