"""What is probably not as the caller meant it, judged before any fit."""
