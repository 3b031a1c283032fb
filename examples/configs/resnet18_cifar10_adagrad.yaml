# ResNet-18 on CIFAR-10, trained with AdAdaGrad. Hyperparameters from the appendix of arXiv:2402.11215.
model_name: resnet18
dataset_name: uoft-cs/cifar10
image_mean: [0.49137, 0.48235, 0.44667]  # (125.3, 123.0, 113.9) / 255
image_std: [0.24706, 0.24353, 0.26157]  # (63.0, 62.1, 66.7) / 255
augment: true
optimizer_name: adagrad
learning_rate: 0.05
min_learning_rate: 0.005
warmup_share: 0.1  # 1M samples
decay_end_share: 0.9  # 9M samples
per_device_train_batch_size: 8  # the first batch: use 8 / N on N processes
adaptive_eta: 0.1
adaptive_test_every: 1
# The run warns that "func's variance is biased" under BatchNorm. That warning is expected here: the paper measures the
# noise in this way, so keep `func` to reproduce it.
adaptive_estimator: func
adaptive_max_batch_size: 50000
adaptive_max_micro_batch_size: 128
adaptive_max_samples: 10M

max_grad_norm: 0  # the paper does not clip
adaptive_lr_scaling: none

per_device_eval_batch_size: 128
remove_unused_columns: false
logging_steps: 0.02
eval_strategy: epoch
save_steps: 0.1
save_total_limit: 1
report_to: none
