"""A node's side of `cellbeam control`: it checks an operator's orders, and carries them out."""

import os
import secrets
import time
from collections import deque
from collections.abc import Callable, Mapping
from typing import Any

from cellbeam.errors import InputError
from protocol.node import Node, Notice
from protocol.peers import Peer
from protocol.transport.impairment import Impairments
from protocol.wire.errors import PeerError
from protocol.wire.messages import Sealed
from protocol.wire.orders import Order, Receipt, seal, unseal


class Desk:
    """Each change must name a token that is then replaced, so a relay cannot replay one."""

    def __init__(
        self,
        impairments: Impairments,
        waiting_for: Callable[[], dict[str, str]],
        log: Callable[[Notice], None],
    ) -> None:
        self.operators: Mapping[str, Peer] = {}
        self._impairments, self._waiting_for, self._log = impairments, waiting_for, log
        self._token = secrets.randbits(53)
        self._done: deque[int] = deque(maxlen=16)  # so that a repeat gets its receipt again

    def take(self, frame: Sealed, node: Node, secret_key: bytes | None) -> tuple[str, Sealed]:
        """What to send next, and to whom. Raises PeerError."""
        operator, sender = self.operators.get(frame.operator), node.peers.get(frame.sender)
        sender_role = None if sender is None or sender.name in node.revoked else sender.role
        if operator is None or operator.public_key is None or secret_key is None:
            raise PeerError("wrong_role", f"{frame.operator} is not an operator of this node")
        is_relayed = (sender_role, node.role) == ("bs", "users")
        if frame.node == node.name and (frame.sender == operator.name or is_relayed):
            order = unseal(Order, frame.box, secret_key, operator.public_key)
            box = seal(self._answer(order, node, operator.name), secret_key, operator.public_key)
            return frame.sender, frame.model_copy(update={"sender": node.name, "box": box})
        passed_on, concerned = (
            frame.model_copy(update={"sender": node.name}),
            node.peers.get(frame.node),
        )
        if node.role == "bs" and frame.sender == frame.node and sender_role == "users":
            return operator.name, passed_on
        if node.role == "bs" and frame.sender == operator.name:
            if concerned is None or concerned.role != "users":
                raise PeerError("stranger", f"its order is meant for {frame.node}")
            return frame.node, passed_on
        raise PeerError("wrong_role", "only an operator may give orders")

    def _answer(self, order: Order, node: Node, operator: str) -> Receipt:
        answer: dict[str, Any] = {"outcome": "done"}
        if (order.impair or order.target) and order.id not in self._done:
            if order.token != self._token:
                answer = {"outcome": "stale"}
            else:
                self._token = secrets.randbits(53)
                try:
                    self._log(Notice("info", "control", f"{operator} {self._obey(order, node)}"))
                    self._done.append(order.id)
                except InputError as error:
                    answer = {"outcome": "refused", "reason": str(error)}
        status = node.describe(time.monotonic())
        status |= {"pid": os.getpid(), "waiting_for": self._waiting_for()}
        if node.role == "bs":
            status["impairment"] = self._impairments.every_link._asdict()
        return Receipt(id=order.id, token=self._token, status=status, **answer)

    def _obey(self, order: Order, node: Node) -> str:
        if (target := order.target) is not None and order.impair is None:
            node.set_target(target.user, target.sinr_target_db)
            return f"set the target of user {target.user} to {target.sinr_target_db:g} dB"
        if order.impair is None or order.target is not None:
            raise InputError("an order holds one change")
        if node.role != "bs":
            raise InputError("only a BS has a backhaul")
        self._impairments.change(order.impair)
        links = order.impair.links or ()
        others = "".join(f"; to {name}, {self._impairments.toward(name)}" for name in links)
        return f"set the backhaul to {self._impairments.every_link}{others}"
