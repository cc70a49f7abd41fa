"""One user's end of the downlink: SINR, transport block sizes, soft combining and block errors."""
