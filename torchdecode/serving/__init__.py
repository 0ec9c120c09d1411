"""A server that existing clients can call: OpenAI's transcription API, and Home Assistant's Wyoming protocol."""
