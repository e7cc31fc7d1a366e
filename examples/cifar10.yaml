# hsivi distill --config examples/cifar10.yaml
# Any option of docs/reference.md can stand here, and flags override the file.
teacher: google/ddpm-cifar10-32
output_dir: my-sampler
num_steps: 2
max_minutes: 60
checkpoints_total_limit: 2
