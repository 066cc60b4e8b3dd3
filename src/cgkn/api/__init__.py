"""The public interface takes labelled data, and gives labelled results."""
