// Times Ceres on the arrays that peers.py writes: ceres se2|se3|bal VARIABLES FACTORS.
// Prints seconds, iterations and final cost.
#include <ceres/ceres.h>
#include <ceres/rotation.h>

#include <filesystem>
#include <fstream>
#include <thread>

using Eigen::Map;
template <class T, int N>
using Vector = Eigen::Matrix<T, N, 1>;
template <int N>
using Root = Map<const Eigen::Matrix<double, N, N, Eigen::RowMajor>>;

// Each row starts with the offsets of its two parameter blocks. Pose errors are log(Z⁻¹Xi⁻¹Xj).

struct Planar {  // x y θ, cos θ, sin θ, root
  static constexpr int kRow = 2 + 5 + 9, kErrors = 3, kFirst = 3, kSecond = 3;
  const double* z;
  template <class T>
  bool operator()(const T* a, const T* b, T* errors) const {
    const T x = b[0] - a[0], y = b[1] - a[1], cosine = cos(a[2]), sine = sin(a[2]);
    const T ahead = cosine * x + sine * y - z[0], left = cosine * y - sine * x - z[1];
    const T p = z[3] * ahead + z[4] * left, q = z[3] * left - z[4] * ahead;
    const T turn = b[2] - a[2] - z[2];
    const T half = 0.5 * turn - M_PI * floor(turn / (2 * M_PI) + 0.5);
    const T gain = half * half > 1e-8 ? half / tan(half) : 1.0 - half * half / 3.0;
    Map<Vector<T, 3>> out(errors);
    out = Root<3>(z + 5) * Vector<T, 3>(gain * p + half * q, gain * q - half * p, 2.0 * half);
    return true;
  }
};

struct Spatial {  // xyz, xyzw, root
  static constexpr int kRow = 2 + 7 + 36, kErrors = 6, kFirst = 7, kSecond = 7;
  const double* z;
  template <class T>
  bool operator()(const T* a, const T* b, T* errors) const {
    using Turn = Eigen::Quaternion<T>;
    using Point = Vector<T, 3>;
    const Turn undo_a = Turn(a + 3).conjugate();
    const Turn undo_z = Eigen::Quaterniond(z + 3).conjugate().cast<T>();
    const Turn q = undo_z * (undo_a * Turn(b + 3));
    const Point t = undo_z * Point(undo_a * Point(Point(b) - Point(a)) - Vector<double, 3>(z));
    const T scalar_first[] = {q.w(), q.x(), q.y(), q.z()};
    Point w;
    ceres::QuaternionToAngleAxis(scalar_first, w.data());
    const T squared = w.squaredNorm();
    const T bend = squared < 1e-6 ? 1.0 / 12 + squared / 720.0
                                  : 1.0 / squared - 0.5 / (sqrt(squared) * tan(0.5 * sqrt(squared)));
    const Point once = w.cross(t);
    Vector<T, 6> log;
    log << t - 0.5 * once + bend * w.cross(once), w;
    Map<Vector<T, 6>> out(errors);
    out = Root<6>(z + 7) * log;
    return true;
  }
};

struct Pixel {  // u v
  static constexpr int kRow = 2 + 2, kErrors = 2, kFirst = 9, kSecond = 3;
  const double* z;
  template <class T>
  bool operator()(const T* camera, const T* point, T* errors) const {
    Vector<T, 3> seen;
    ceres::AngleAxisRotatePoint(camera, point, seen.data());
    seen += Vector<T, 3>(camera + 3);
    const Vector<T, 2> plane = seen.template head<2>() / -seen.z();
    const T r = plane.squaredNorm(), focal = camera[6] * (1.0 + (camera[7] + camera[8] * r) * r);
    for (int k : {0, 1}) errors[k] = focal * plane[k] - z[k];
    return true;
  }
};

std::vector<double> load(const char* path) {
  std::vector<double> numbers(std::filesystem::file_size(path) / sizeof(double));
  std::ifstream(path, std::ios::binary).read((char*)numbers.data(), numbers.size() * sizeof(double));
  return numbers;
}

template <class F>
void add(ceres::Problem& problem, std::vector<double>& x, const std::vector<double>& rows) {
  using Cost = ceres::AutoDiffCostFunction<F, F::kErrors, F::kFirst, F::kSecond>;
  for (const double* row = rows.data(); row < rows.data() + rows.size(); row += F::kRow)
    problem.AddResidualBlock(new Cost(new F{row + 2}), nullptr, &x[row[0]], &x[row[1]]);
}

int main(int count, char** arguments) {
  if (count != 4) return 2;
  const std::string kind = arguments[1];
  std::vector<double> x = load(arguments[2]), rows = load(arguments[3]);
  ceres::Problem problem;
  (kind == "se2" ? add<Planar> : kind == "se3" ? add<Spatial> : add<Pixel>)(problem, x, rows);

  ceres::Solver::Options options;
  options.logging_type = ceres::SILENT;
  options.max_num_iterations = 100;
  options.num_threads = std::thread::hardware_concurrency();
  options.linear_solver_type = kind == "bal" ? ceres::DENSE_SCHUR : ceres::SPARSE_NORMAL_CHOLESKY;
  if (kind != "bal") {
    options.initial_trust_region_radius = 1e12;  // far fewer iterations than the default
    problem.SetParameterBlockConstant(x.data());
  }
  if (kind == "se3") {
    auto* manifold =
        new ceres::ProductManifold<ceres::EuclideanManifold<3>, ceres::EigenQuaternionManifold>;
    for (size_t k = 0; k < x.size(); k += 7) problem.SetManifold(&x[k], manifold);
  }
  ceres::Solver::Summary summary;
  ceres::Solve(options, &problem, &summary);
  std::printf("%g %zu %.10g\n", summary.total_time_in_seconds, summary.iterations.size() - 1,
              summary.final_cost);
}
