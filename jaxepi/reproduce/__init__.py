"""The paper, redone. Every number here comes through the package's public interface."""
