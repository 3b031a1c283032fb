# The three-layer CNN on MNIST, trained with AdAdaGrad. Hyperparameters from the appendix of arXiv:2402.11215.
model_name: mnist_cnn
dataset_name: ylecun/mnist
optimizer_name: adagrad
learning_rate: 0.008
per_device_train_batch_size: 8
adaptive_eta: 0.1
adaptive_test_every: 1
adaptive_max_batch_size: 60000
adaptive_max_samples: 6M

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
