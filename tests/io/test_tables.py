"""IMU logs and trajectories, under the headers that loggers write."""

import io
import tracemalloc
import warnings

import numpy as np
import pytest
from helpers import close
from scipy.spatial.transform import Rotation

import jaxlie_graph as jg

pytestmark = pytest.mark.filterwarnings("error")
RNG, COUNT, G = np.random.default_rng(0), 12, 9.80665
NS = 1_403_636_579_750_000_000 + 5_000_000 * np.arange(COUNT)
GYRO, ACCEL = RNG.normal(0, 0.3, (COUNT, 3)), RNG.normal([0, 0, 9.8], 0.3, (COUNT, 3))
PLACES, TURNS = RNG.normal(size=(COUNT, 3)), Rotation.from_rotvec(RNG.normal(size=(COUNT, 3)))
MATRICES = np.tile(np.eye(4), (COUNT, 1, 1))
MATRICES[:, :3, :3], MATRICES[:, :3, 3] = TURNS.as_matrix(), PLACES
BLOCKS = {
    "ns": NS,
    "us": NS // 10**3,
    "ms": NS // 10**6,
    "s": [f"{t // 10**9}.{t % 10**9:09}" for t in NS],
    "sec": NS // 10**9,
    "nsec": NS % 10**9,
    "usec": NS % 10**9 // 1000,
    "exp": [f"{str(t)[0]}.{str(t)[1:].rstrip('0')}E+018" for t in NS],
    "n": np.arange(COUNT) + 7,
    "temp": np.full(COUNT, 21.5),
    "text": ["imu_link"] * COUNT,
    "w": GYRO,
    "dps": np.degrees(GYRO),
    "a": ACCEL,
    "g": ACCEL / G,
    "mg": 1e3 * ACCEL / G,
    "other": RNG.normal(size=(COUNT, 3)),
    "p": PLACES,
    "mm": 1e3 * PLACES,
    "xyzw": TURNS.as_quat(),
    "wxyz": TURNS.as_quat(scalar_first=True),
    "3x4": MATRICES[:, :3].reshape(COUNT, 12),
    "4x4": MATRICES.reshape(COUNT, 16),
    "3x3": TURNS.as_matrix().reshape(COUNT, 9),
}
AXES = {"*": "xyz", "!": "XYZ", "@": "xyzw", "&": "wxyz", "$": "012"}


def spelled(header):
    """A name with one of the marks in `AXES` stands for one name for each axis."""
    names = []
    for name in header.split(","):
        marks = [mark for mark in AXES if mark in name]
        names += [name.replace(marks[0], axis) for axis in AXES[marks[0]]] if marks else [name]
    return ",".join(names)


def text(header, blocks):
    columns = [np.reshape(BLOCKS[name], (COUNT, -1)).tolist() for name in blocks.split()]
    rows = [",".join(str(x) for part in row for x in part) for row in zip(*columns, strict=True)]
    return "\n".join([spelled(header)] * bool(header) + rows) + "\n"


def seconds(times):
    return times / 1e9 if times.dtype.kind == "i" else times


def assert_samples(content, **options):
    stream = jg.read_imu(io.StringIO(content), **options)
    close([stream.gyro, stream.accel], [GYRO, ACCEL])
    close(seconds(stream.times), NS / 1e9, atol=1e-6)
    assert stream.times.dtype.kind == "f" or stream.times.tolist() == NS.tolist()


def assert_poses(content, times=NS / 1e9, **options):
    problem = jg.read(io.StringIO(content), **options)
    close(problem.values["pose"].as_matrix(), MATRICES)
    assert (
        problem.timestamps is None
        if times is None
        else np.allclose(seconds(problem.timestamps), times, 0, 1e-6)
    )
    return problem


ROS = "%time,field.header.seq,field.header.stamp,field.header.frame_id,"
IMU_LOGS = [
    ("", "ns w a"),
    ("", "s w a"),
    ("", "exp w a"),
    ("timestamp_ns,a*,g*", "ns a w"),
    ("timestamp_us,g*,a*", "us w a"),
    ("#timestamp [ns],w_RS_S_* [rad s^-1],a_RS_S_* [m s^-2]", "ns w a"),
    ("timestamp,omega_*,alpha_*", "ns w a"),
    ("Time,dt,accel!,omega!", "s temp a w"),
    ("time (ms),temperature,Acc ! (m/s²),Gyro ! (°/s)", "ms temp a dps"),
    ("Time (s),Gyroscope ! (deg/s),Accelerometer ! (g),Magnetometer ! (uT)", "s dps g other"),
    ("time_usec,*acc [mg],*gyro,*mag", "us mg w other"),
    ("host_time,sensor_time_us,a*,g*", "n us a w"),
    ("TimeUS,Gyr!,Acc!,T", "us w a temp"),
    ("timestamp_us,gyro_rad[$],gyro_integral_dt,accelerometer_m_s2[$]", "us w n a"),
    ("millis,acc_*_g,gyro_*_dps", "ms g dps"),
    ("t,bias_acc_*,gyro_bias_*,acc_*,gyr_*", "s other other a w"),
    (
        ROS + "field.orientation.@,field.angular_velocity.*,field.linear_acceleration.*",
        "n n ns text xyzw w a",
    ),
    ("header.stamp.sec,header.stamp.nanosec,lin_acc_*,ang_vel_*", "sec nsec a w"),
    ("tv_sec,tv_usec,imu_a*,imu_w*", "sec usec a w"),
    (",timestamp,wm_*,am_*", "n ns w a"),
    ("SampleTime [µs],FreeAcc_!,Acc_!,Gyr_!", "us other a w"),
    ("epoch (ms),*-axis (g),*-axis (deg/s)", "ms g dps"),
]
TRAJECTORIES = [
    ("", "s p xyzw"),
    ("", "ns p wxyz"),
    ("", "s 3x4"),
    ("", "ns 4x4"),
    ("timestamp,pos_*,rot_@", "s p xyzw"),
    ("stamp_sec,stamp_nanosec,*,q@", "sec nsec p xyzw"),
    ("#sec,nsec,*,q@", "sec nsec p xyzw"),
    ("time_us,Position! [mm],Quat&", "us mm wxyz"),
    ("frame,Time (s),&_quat,*_m", "n s wxyz p"),
    ("ts,v_*,t*,r@,vel_*", "s other p xyzw other"),
    (
        ROS + "field.pose.pose.position.*,field.pose.pose.orientation.@,field.twist.twist.linear.*",
        "n n ns text p xyzw other",
    ),
    ("#time(ns),p*,q&,v*,bw*,ba*", "ns p wxyz other other other"),
    ("time,gt_*,w,q*", "s p wxyz"),
    ("image,t,pose_*,pose_q@", "text s p xyzw"),
    (
        "time," + ",".join(f"r{i}1,r{i}2,r{i}3,t{k}" for i, k in zip("123", "xyz", strict=True)),
        "s 3x4",
    ),
    ("time,*," + ",".join(f"R{i}$" for i in "012"), "s p 3x3"),
    ("stamp," + ",".join(f"T_{i}{j}" for i in "0123" for j in "0123"), "s 4x4"),
]


@pytest.mark.parametrize(("header", "blocks"), IMU_LOGS)
def test_imu_headers(header, blocks):
    assert_samples(text(header, blocks))


@pytest.mark.parametrize(("header", "blocks"), TRAJECTORIES)
def test_trajectory_headers(header, blocks):
    problem = assert_poses(text(header, blocks))
    jg.write(again := io.StringIO(), problem)
    assert_poses(again.getvalue())


def each_line(change):
    return lambda content: "".join(change(line) + "\n" for line in content.splitlines())


SAVED = {
    "below a comment": lambda x: "# recorded on the roof, with the small rig\n" + x,
    "as a comment": lambda x: "// notes\n// " + x,
    "in prose": lambda x: "# each line: " + x.replace(",", " "),
    **{
        repr(mark): (lambda x, mark=mark: x.replace(",", mark))
        for mark in [";", "\t", " ", "|", ", ", "   ", "\t\t"]
    },
    "decimal commas": lambda x: x.replace(",", ";").replace(".", ","),
    "tabs and decimal commas": lambda x: x.replace(",", "\t").replace(".", ","),
    "quotes": each_line(lambda line: '"' + line.replace(",", '","') + '"'),
    "quotes and spaces": each_line(lambda line: '"' + line.replace(",", '" "') + '"'),
    "padded": each_line(lambda line: line + ",,"),
    "an empty column": each_line(lambda line: line.replace(",", ",,", 1)),
    "capitals": str.upper,
}


@pytest.mark.parametrize("name", SAVED)
def test_ways_to_save_a_table(name):
    assert_samples(SAVED[name](text("time_ms,acc_*,gyro_*,temp", "ms a w temp")))
    assert_poses(SAVED[name](text("time,q&,*", "s wxyz p")))


def test_a_row_of_units_and_headers_that_name_whole_vectors():
    header, rows = text("time,a*,g*", "ms g dps").split("\n", 1)
    assert_samples(f"{header}\nms,g,g,g,deg/s,deg/s,deg/s\n{rows}")
    assert_samples("# time, accelerometer, gyroscope\n" + text("", "ns a w"))
    assert_poses("# time, position, quaternion (wxyz)\n" + text("", "s p wxyz").replace(",", " "))
    assert_poses("# this file was made by my own system\n" + text("", "s p xyzw").replace(",", " "))


@pytest.mark.parametrize("separator", [" ", ","])
def test_matrices_after_a_frame_number_or_nothing(separator):
    for blocks, times in [
        ("n 3x4", BLOCKS["n"]),
        ("n 4x4", BLOCKS["n"]),
        ("4x4", None),
        ("3x4", None),
    ]:
        assert_poses(text("", blocks).replace(",", separator), times)
    assert_poses(text("*,q@", "p xyzw"), None)
    assert_poses(text("frame_id,*,q&", "n p wxyz"), BLOCKS["n"])


@pytest.mark.parametrize("lost", ["nan", "NaN", "-nan(ind)", ""])
@pytest.mark.parametrize(
    ("header", "blocks"), [("", "s p xyzw"), ("t,*,q@", "s p xyzw"), ("t,*,q&", "s p wxyz")]
)
def test_rows_where_tracking_was_lost(lost, header, blocks):
    lines = text(header, blocks).splitlines()
    lines[-3:-3] = [",".join(["5.5"] + [lost] * 7)]
    with pytest.warns(jg.FormatWarning, match=r"skipped rows.*1 in all"):
        assert_poses("\n".join(lines))


@pytest.mark.parametrize(
    ("header", "blocks", "message", "columns"),
    [
        ("Zeit,Kraft_*,Drehung_*", "us a w", "'Zeit', 'Kraft_x'.* be t, gx", "t[us],a*,g*"),
        ("Zeit,a*,g*", "us a w", "none is known to be t;", {"Zeit": "t[us]"}),
        ("t,a* [LSB],g*", "s g w", r"unit of 'ax \[LSB\]' is unknown", "t,a*[g],g*"),
        ("t,imu_left_a*,imu_right_a*,g*", "s other a w", "may both be ax", {1: "", 2: "", 3: ""}),
        ("", "ns temp w a", "8 columns.*no header", "t,-,g*,a*"),
        ("t,*,q0,q1,q2,q3", "s p xyzw", "'q3', none is known to be qx", "q0=qx,q1=qy,q2=qz,q3=qw"),
        (
            "# t,*,a,b,c,d",
            "ns p xyzw",
            "none is known to be qx",
            ["t", *"xyz", "qx", "qy", "qz", "qw"],
        ),
        ("Zeit,*,q@", "s p xyzw", "none is known to be t", {0: "t"}),
        ("t,est_pos_*,true_pos_*,q@", "s p other xyzw", "may both be x", "t,*,-,-,-,q@"),
    ],
)
def test_a_header_that_is_not_understood_is_refused_until_the_user_explains(
    header, blocks, message, columns
):
    check = assert_poses if " p " in blocks else assert_samples
    with pytest.raises(jg.FormatError, match=f"{message}.*columns="):
        check(text(header, blocks))
    check(text(header, blocks), columns=spelled(columns) if isinstance(columns, str) else columns)


def test_a_spreadsheets_error_is_no_comment():
    with pytest.raises(jg.FormatError, match="line 2: expected a number, found '#DIV/0!'"):
        assert_poses(text("t,*,q@", "s p xyzw").replace(BLOCKS["s"][0], "#DIV/0!"))


def test_bad_columns():
    content = text("t,*,q@", "s p xyzw")
    for columns, message in [
        ({"u": "t"}, "no column 'u'"),
        ("t,x,y", "be z, qx"),
        ("-,-," + spelled("t,*,q@"), "only 8"),
    ]:
        with pytest.raises(jg.FormatError, match=message):
            jg.read(io.StringIO(content), columns=columns)


@pytest.mark.parametrize(
    ("header", "blocks", "message"),
    [
        ("", "ns a w", "gravity seems to be in the gyroscope"),
        ("", "us w a", r"nanoseconds, the rate is 2e\+05 Hz"),
        ("time [s],g*,a*", "ms w a", "seconds, the rate is 0.2 Hz"),
        ("", "sec w a", "too few digits"),
        ("", "ns w g", "in g"),
        ("", "ns w mg", "other units"),
        ("", "ns g w", "swapped with the gyroscope"),
        ("", "ns mm a", "deg/s"),
    ],
)
def test_what_no_imu_would_give(header, blocks, message):
    with pytest.warns(jg.FormatWarning, match=message):
        jg.read_imu(io.StringIO(text(header, blocks)))


def test_whole_stamps_that_are_unlikely_as_nanoseconds():
    with pytest.warns(jg.FormatWarning, match="read as nanoseconds.*5e-06 s apart"):
        jg.read(io.StringIO(text("t,*,q&", "us p wxyz")))


def test_samples_in_pairs_have_no_gap():
    times = (10_000_000 * np.arange(50)[:, None] + [0, 5_000]).ravel()[:-1]
    rows = "".join(f"{t},0,0,0,0,0,9.8\n" for t in times)
    stream = jg.read_imu(io.StringIO(rows))
    close(stream.split(times[[0, -1]]).dt.sum(), 0.49)
    with pytest.raises(ValueError, match=r"gap of 0\.11 s"):
        stream._replace(times=times + 10**8 * (times > 2e8 + 6e3)).split([0, 5 * 10**8])


def test_fuzzing_raises_nothing_but_format_errors():
    rng, outcomes = np.random.default_rng(0), set()
    odd = [
        '"',
        ",",
        ";",
        "\n",
        " ",
        "\t",
        "#",
        "[",
        "(",
        "nan",
        "1e999",
        "9" * 25,
        "-",
        "1e-999",
        "=",
        "_",
        "|",
        "",
        "0",
    ]
    for trial in range(3000):
        reader, cases = [(jg.read_imu, IMU_LOGS), (jg.read, TRAJECTORIES)][trial % 2]
        lines = text(*cases[rng.integers(len(cases))]).splitlines()[: rng.integers(1, 5)]
        content = "\n".join(lines).replace(",", rng.choice([",", ",", " ", ";"]))
        for _ in range(rng.integers(1, 4)):
            at = rng.integers(len(content) + 1)
            content = content[:at] + rng.choice(odd) + content[at + rng.choice([0, 1, 20]) :]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.FormatWarning)
            try:
                reader(io.StringIO(content))
                outcomes.add((reader, "read"))
            except jg.FormatError:
                outcomes.add((reader, "refused"))
    assert len(outcomes) == 4


def test_memory_grows_linearly():
    def peak(count):
        rows = "".join(f'{k * 5000};"ok";0,1;0,2;9,8;0;0;0\n' for k in range(count))
        tracemalloc.start()
        stream = jg.read_imu(io.StringIO("t_us;state;ax;ay;az;gx;gy;gz\n" + rows))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert len(stream.times) == count
        return most

    assert peak(20_000) < 4.4 * peak(5_000)
