"""An ordinary SetFit script. It prints its steps, and the model that its callback was given."""

import datasets
import setfit
import transformers
from sentence_transformers import SentenceTransformer
from sklearn.linear_model import LogisticRegression

logged = []


class Listener(transformers.TrainerCallback):
    def on_log(self, args, state, control, logs, model, **kwargs):
        logged.append(type(model).__name__)


texts = [f"w{4 + index % 2} w{10 + index}" for index in range(32)]
data = datasets.Dataset.from_dict({"text": texts, "label": [index % 2 for index in range(32)]})
model = setfit.SetFitModel(SentenceTransformer("model"), LogisticRegression())
args = setfit.TrainingArguments("out", batch_size=4, num_iterations=10, logging_steps=5, report_to="none")
trainer = setfit.Trainer(model, args, train_dataset=data, callbacks=[Listener()])
trainer.train()
print("steps:", trainer.st_trainer.state.global_step, "callbacks saw:", *set(logged))
