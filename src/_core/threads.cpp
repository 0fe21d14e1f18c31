#include "threads.hpp"

#include <algorithm>
#include <atomic>
#include <chrono>
#include <condition_variable>
#include <map>
#include <mutex>
#include <system_error>
#include <thread>

namespace glmfast {
namespace {

using Clock = std::chrono::steady_clock;
using Sums = std::vector<double>;

// Long enough to hide the lock and the cold start of a chunk, short enough to share out evenly.
constexpr Index cycles_per_chunk = 400'000;
// Clearing and adding a chunk's sums must stay a small part of its work.
constexpr Index cycles_per_sum = 64;
// Starting a thread costs about as much as one chunk.
constexpr Index chunks_per_thread = 2;
// Bounds the sums that wait for an earlier chunk to finish.
constexpr Index waiting_per_thread = 4;
// Polling may have to wait for the interpreter's lock, so it is rare.
constexpr auto polling_interval = std::chrono::milliseconds(100);

Index divide_up(Index amount, Index unit) { return (amount + unit - 1) / unit; }

Index rows_per_chunk(const Workload& workload) {
    const Index cycles = std::max(cycles_per_chunk, cycles_per_sum * workload.n_sums);
    return block_rows * divide_up(cycles, block_rows * workload.cycles_per_row);
}

class Team {
  public:
    Team(const Workload& workload, const Execution& execution,
         const std::function<BlockWork()>& make_work)
        : workload_(workload),
          execution_(execution),
          make_work_(make_work),
          chunk_rows_(rows_per_chunk(workload)),
          n_chunks_(std::max<Index>(1, divide_up(workload.n_rows, chunk_rows_))),
          n_threads_(std::max<Index>(
              1, std::min<Index>(execution.threads, n_chunks_ / chunks_per_thread))) {}

    Sums run() {
        work_as(0);
        if (failure_) std::rethrow_exception(failure_);
        return std::move(total_);
    }

  private:
    // Each member starts two more, so a large team starts in logarithmic time.
    void work_as(Index member) noexcept {
        std::thread children[2];
        try {
            for (Index child = 0; child < 2 && 2 * member + child + 1 < n_threads_; ++child) {
                try {
                    children[child] = std::thread([=] { work_as(2 * member + child + 1); });
                } catch (const std::system_error&) {
                    break;  // the system allows no more threads; those running do the work
                }
            }
            take_chunks(member == 0);
        } catch (...) {
            const std::lock_guard<std::mutex> lock(mutex_);
            if (!failure_) failure_ = std::current_exception();
            stopped_ = true;
            advanced_.notify_all();
        }
        for (std::thread& child : children) {
            if (child.joinable()) child.join();
        }
    }

    void take_chunks(bool polls) {
        const BlockWork work = make_work_();
        const Index blocks_per_poll =
            divide_up(cycles_per_chunk, block_rows * workload_.cycles_per_row);
        Index blocks_done = 0;
        Index chunk;
        Sums sums;
        while (claim(chunk, sums)) {
            sums.assign(workload_.n_sums, 0.0);
            const Index stop = std::min(workload_.n_rows, (chunk + 1) * chunk_rows_);
            for (Index start = chunk * chunk_rows_; start < stop; start += block_rows) {
                if (stopped_) return;
                if (polls && ++blocks_done % blocks_per_poll == 0) poll();
                const Index count = std::min(block_rows, stop - start);
                work(start, count, std::min(block_rows, stop - start - count), sums.data());
            }
            hand_in(chunk, std::move(sums));
        }
    }

    void poll() {
        if (!execution_.interrupted || Clock::now() - last_poll_ < polling_interval) return;
        if (execution_.interrupted()) throw Interrupted();
        last_poll_ = Clock::now();
    }

    bool claim(Index& chunk, Sums& sums) {
        std::unique_lock<std::mutex> lock(mutex_);
        advanced_.wait(lock, [&] {
            return stopped_ || workload_.n_sums == 0 ||
                   n_claimed_ - n_added_ < waiting_per_thread * n_threads_;
        });
        if (stopped_ || n_claimed_ == n_chunks_) return false;
        chunk = n_claimed_++;
        if (!spare_.empty()) {
            sums = std::move(spare_.back());
            spare_.pop_back();
        }
        return true;
    }

    // Whoever holds the next chunk in order adds it, outside the lock.
    void hand_in(Index chunk, Sums sums) {
        std::unique_lock<std::mutex> lock(mutex_);
        finished_.emplace(chunk, std::move(sums));
        while (auto next = finished_.extract(n_added_)) {
            lock.unlock();
            Sums& addend = next.mapped();
            if (next.key() == 0) {
                total_.swap(addend);
            } else {
                for (Index i = 0; i < workload_.n_sums; ++i) total_[i] += addend[i];
            }
            lock.lock();
            spare_.push_back(std::move(addend));
            ++n_added_;
            advanced_.notify_all();
        }
    }

    const Workload& workload_;
    const Execution& execution_;
    const std::function<BlockWork()>& make_work_;
    const Index chunk_rows_, n_chunks_, n_threads_;
    Clock::time_point last_poll_ = Clock::now();

    std::mutex mutex_;
    std::condition_variable advanced_;
    std::atomic<bool> stopped_{false};
    std::exception_ptr failure_;
    Index n_claimed_ = 0, n_added_ = 0;
    std::map<Index, Sums> finished_;
    std::vector<Sums> spare_;
    Sums total_;
};

}  // namespace

std::vector<double> sum_over_blocks(const Workload& workload, const Execution& execution,
                                    const std::function<BlockWork()>& make_work) {
    return Team(workload, execution, make_work).run();
}

}  // namespace glmfast
