"""The columns of a trace, and the headings that logs give them."""

from broker.sheets.header import Column

_ARRIVALS = (
    "time timestamp datetime arrivaltime arrival requesttime eventtime "
    "submittime submissiontime submittedtime submittedat submitted submit starttime "
    "epoch epochtime unixtime unixtimestamp ts t arrivedat receivedat requestedat "
    "creationtime creationtimestamp createtime createdat created vmcreated"
)
_STARTS = "starttime starttimestamp startedat started start begintime begin startdate grantedat"
_ENDS = (
    "endtime endtimestamp endedat ended end finishtime finishedat finished finish stoptime "
    "stoppedat stop completiontime completedat deletiontime deletiontimestamp deletetime "
    "deletedat deleted vmdeleted departuretime departure enddate"
)
_HOLDS = "hold holdtime holdingtime duration runtime servicetime executiontime lifetime elapsed"

TIME = Column("time", (*_ARRIVALS.split(), *_STARTS.split(), "date"), required=True, unit="s")
DATE = Column("date", ("date",))
DEADLINE = Column("deadline_ms", ("deadline",), unit="ms")
HOLD = Column("hold_s", tuple(_HOLDS.split()), unit="s")
START = Column("start", tuple(_STARTS.split()), unit="s")
END = Column("end", tuple(_ENDS.split()), unit="s")
STATUS = Column("status", ("outcome", "status", "state"))
NAMES = tuple(Column(name, (name, f"{name}name")) for name in ("zone", "service", "gateway"))
COLUMNS = (TIME, DATE, DEADLINE, HOLD, START, END, STATUS, *NAMES)

NO_VALUE = frozenset(("", "-", "na", "n/a", "nan", "nat", "null", "none", "unknown", "\\n"))
"""In lower case. The last is how databases export a null."""
