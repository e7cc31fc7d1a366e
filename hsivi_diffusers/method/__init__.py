"""The method, on tensors: the student, the objectives, the trainer and its terms. It knows no file and no clock."""
