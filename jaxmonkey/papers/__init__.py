"""Each paper's experiments as studies, and its published figures as data."""

from jaxmonkey.papers.reproduction import PAPERS, Reproduction, reproduce

__all__ = ["PAPERS", "Reproduction", "reproduce"]
