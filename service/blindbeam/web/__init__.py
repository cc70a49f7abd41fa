"""What all routes share: the gateway, parsing, replies, limits, metrics and the OpenAPI document."""
