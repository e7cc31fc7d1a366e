"""Quality on low-dimensional data whose answer is known, through the public interface."""
