// A frame's lines follow each other with no gap, from the top.
#define NET_GRAY8 101           // a byte for each pixel
#define NET_RGB888 102          // three: red, green, blue
#define NET_RGB565 103          // two, the low one first. Red has the top five bits
#define NET_RGB565_SWAPPED 104  // the high one first, as esp32-camera and Arduino's OV767X give it
#define NET_YUV422 105          // Y U Y V for each two pixels, from 0 to 255 as in JPEG

// The format is none of those, a side is not 1 to 4,096 pixels, a YUV frame's width is odd, or the
// pixels are null or lie on the input. Nothing was read or written.
#define NET_BAD_FRAME (-5)

// {% if not is_stream %}
// Fills the input for net_invoke from a frame at any address, with the pixels that wp-convert would
// make of that picture. Returns 0 or NET_BAD_FRAME.
int net_input_image(void* arena, const void* pixels, int width, int height, int format);

// {% endif %}
// For a frame that comes line by line. Its fields are private.
typedef struct {
  int width, height, format, line, row;
  uint32_t sums[@{image.width}][2]
               [@{[image.channels, 3] | min + (graph.input_record.resizing == "antialiased")}];
  // {% if is_stream %}
  int8_t codes[NET_FRAME_SIZE];
  // {% endif %}
} net_camera;

// Call it before the first frame, and after one that lost lines. Returns 0 or NET_BAD_FRAME.
int net_camera_reset(net_camera* camera, int width, int height, int format);

// {% if not is_stream %}
// Takes the frame's next line, which must lie outside the arena. Leave the arena alone until it
// returns 1, after the last line, and then call net_invoke. Before, it returns 0 or NET_BAD_FRAME.
int net_input_line(net_camera* camera, void* arena, const void* pixels);
// {% else %}
// Takes the frame's next line, and pushes the pixels that wp-convert would make of that picture.
// Returns 1 after the last line, when there is an answer, and otherwise 0 or NET_BAD_FRAME.
int net_push_line(net_camera* camera, void* state, void* arena, const void* pixels);
// {% endif %}
