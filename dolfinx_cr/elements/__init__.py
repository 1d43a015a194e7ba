"""The Crouzeix-Raviart elements and the tools that go with their spaces."""
