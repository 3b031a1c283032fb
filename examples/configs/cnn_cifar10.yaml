# The three-layer CNN on CIFAR-10, trained with AdAdaGrad. Hyperparameters from the appendix of arXiv:2402.11215.
model_name: cifar_cnn
dataset_name: uoft-cs/cifar10
image_mean: [0.5]
image_std: [0.5]
optimizer_name: adagrad
learning_rate: 0.05
per_device_train_batch_size: 2
adaptive_eta: 0.5
adaptive_test_every: 10
adaptive_max_batch_size: 10000
adaptive_max_samples: 5M

lr_scheduler_type: constant
max_grad_norm: 0  # the paper does not clip
adaptive_lr_scaling: none

per_device_eval_batch_size: 250
remove_unused_columns: false
logging_steps: 0.02
eval_strategy: steps
eval_steps: 0.1
save_steps: 0.1
save_total_limit: 1
report_to: none
