"""One LightningModule a task. Each trains all its restarts as one tensor."""

from qornn_torch.tasks.catalogue import load_task
from qornn_torch.tasks.entangler import Entangler
from qornn_torch.tasks.qce import QCE
from qornn_torch.tasks.stqm import STQM
from qornn_torch.tasks.superadditivity import Superadditivity

__all__ = ["QCE", "STQM", "Entangler", "Superadditivity", "load_task"]
