from workers.answering.engine import Engine

def answer_frames(
    engine: Engine, received: bytearray, client: bytes
) -> tuple[bytes, list[tuple[bytes, bytes | None]]]: ...
