from typing import TypedDict, type_check_only

from shm.board import Board
from shm.counters import Lane
from workers.answering.view import View

@type_check_only
class Reason(TypedDict):
    stage: str
    matched_depth: int
    covers_subdomains: bool
    zone_depth: int
    list_number: int
    pattern_number: int

class Engine:
    def __init__(self, view: View, lane: Lane, board: Board, patient: bool = True) -> None: ...
    def switch(self, view: View) -> None: ...
    def answer(self, packet: bytes, client: bytes, stream: bool = False) -> tuple[bytes, Reason]: ...
