// In a file of its own, so that it takes no flash unless it is called.
#include "@{kernels}/fast.h"

#include "@{kernels}/image.h"
#include "net.h"

namespace {

// {% if kernels != "wp" %}
namespace wp = @{kernels};

// {% endif %}
// {% include "parts/image.jinja" %}

typedef wp::image::Resizer<Input> Resizer;

static_assert(NET_GRAY8 == wp::image::kGray8 && NET_YUV422 == wp::image::kYuv422, "");

// Writes each row that the line completes to `place_of(row)`, and then calls `use`.
// Returns 1 after a frame's last line.
template <typename Place, typename Use>
int take_line(net_camera* camera, const void* pixels, Place place_of, Use use) {
  if (!pixels || !Resizer::takes(camera->width, camera->height, camera->format)) {
    return NET_BAD_FRAME;
  }
  const Resizer resizer(camera->width, camera->height, camera->format);
  resizer.take_line(static_cast<const uint8_t*>(pixels), camera->line, camera->row, camera->sums);
  for (; resizer.has_row(camera->row, camera->line); ++camera->row) {
    resizer.write_row(camera->row, camera->sums, Input::kWidth, place_of(camera->row));
    use();
  }
  if (++camera->line < camera->height) return 0;
  camera->line = camera->row = 0;
  return 1;
}

}  // namespace

int net_camera_reset(net_camera* camera, int width, int height, int format) {
  camera->width = width, camera->height = height, camera->format = format;
  camera->line = camera->row = 0;
  return Resizer::takes(width, height, format) ? 0 : NET_BAD_FRAME;
}

// {% if not is_stream %}
int net_input_image(void* arena, const void* pixels, int width, int height, int format) {
  if (!pixels || !Resizer::takes(width, height, format)) return NET_BAD_FRAME;
  const Resizer resizer(width, height, format);
  int8_t* input = net_input(arena, 0);
  const uintptr_t from = reinterpret_cast<uintptr_t>(pixels);
  const uintptr_t to = reinterpret_cast<uintptr_t>(input);
  if (from < to + NET_INPUT_SIZE && to < from + resizer.frame_bytes()) return NET_BAD_FRAME;
  resizer.fill(static_cast<const uint8_t*>(pixels), input);
  return 0;
}

int net_input_line(net_camera* camera, void* arena, const void* pixels) {
  int8_t* input = net_input(arena, 0);
  auto place_of = [=](int row) { return input + row * Input::kWidth * Input::kPixelStep; };
  return take_line(camera, pixels, place_of, [] {});
}
// {% else %}
int net_push_line(net_camera* camera, void* state, void* arena, const void* pixels) {
  if (!camera->line) net_reset(state);  // the frame before may have been cut short
  auto place_of = [=](int) { return camera->codes; };
  return take_line(camera, pixels, place_of, [=] { net_push(state, arena, camera->codes); });
}
// {% endif %}
