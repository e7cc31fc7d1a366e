# hsivi distill --config examples/cifar10.yaml
# Any option of docs/reference.md can stand here, and flags override the file.
teacher: google/ddpm-cifar10-32
dataset: uoft-cs/cifar10
split: train
output_dir: hsivi-cifar10-t5
num_steps: 5
# Without validation, so that all of the time goes on training.
max_train_steps: 750
train_batch_size: 4
num_validation_images: 0
